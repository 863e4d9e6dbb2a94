"""Running our code under a user's mesh of devices, as if it were written for one device."""
