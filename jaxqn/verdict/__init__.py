"""What happens when a descent pauses: measuring the true curvature, judging the point, and going on or stopping."""
