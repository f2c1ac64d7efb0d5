"""Water detection from its physics: dark in infrared light, and smooth (so dark) to SAR."""
