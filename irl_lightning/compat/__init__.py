"""What reads the formats and names of earlier releases. Nothing else in the package knows of them."""
