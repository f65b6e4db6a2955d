"""What an exposure is, and how files and arrays become one. Nothing here knows a telescope."""
