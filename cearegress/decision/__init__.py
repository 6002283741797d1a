"""From arm means to decisions. Nothing here knows of any model."""
