"""Text that is generated from the settings: the reference page, and the file that `init` writes."""
