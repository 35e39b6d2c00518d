"""Line searches on scalars. Internal: the public names are those of `jaxqn`."""
