"""One reader for each format that has a grammar of its own, and `detect`, which picks one."""
