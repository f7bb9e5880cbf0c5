"""The search over the leader's variables: the methods and the loop that drives them."""
