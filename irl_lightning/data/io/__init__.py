"""One reader for each kind of file, and the writers. `files` is the way in."""
