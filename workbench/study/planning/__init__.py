"""From a study's config to its cells and methods, each with the key that its stored rows carry."""
