"""The demos do the main job from end to end, with a real watcher, files and stores but generated data."""
