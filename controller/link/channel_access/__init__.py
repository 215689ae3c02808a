"""The Channel Access client: servers, circuits and channels."""
