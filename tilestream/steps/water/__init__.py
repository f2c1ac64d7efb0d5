"""Find seas, lakes, rivers and floods, in optical or SAR scenes."""
