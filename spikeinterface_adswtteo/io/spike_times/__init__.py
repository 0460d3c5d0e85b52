"""Reading spike times as people save them."""
