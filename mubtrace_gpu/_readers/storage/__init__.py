"""From a path to UTF-8 text or binary data: compression, archives, encodings and size limits."""
