"""From time stamps to instants in UTC."""
