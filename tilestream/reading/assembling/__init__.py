"""From a list of parts to one Scene on one grid."""
