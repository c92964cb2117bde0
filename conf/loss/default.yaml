# The price, delta and gamma errors alone (the default).
terms: {}
