"""What a run leaves behind: result files, errors against the truth, and the picture."""
