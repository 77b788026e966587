"""What a fit is: labels, a posterior, prediction, and storage."""
