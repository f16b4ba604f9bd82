"""The SLAM node's first process: it takes the inputs and answers each with a pose."""
