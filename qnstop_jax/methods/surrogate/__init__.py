"""The sequential approximate optimization of Giunta and Eldred (2000)."""
