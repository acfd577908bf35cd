"""From the record to the next runs, and the loop that makes them."""
