"""What the pickles of earlier releases still need. Nothing here fits."""
