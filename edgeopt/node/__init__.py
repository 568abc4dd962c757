"""One node: its round protocol, its wire format, and the actor that drives them."""
