"""Line searches on scalars."""
