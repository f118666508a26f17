"""Text or Python values to typed requests. The command line and the API share it."""
