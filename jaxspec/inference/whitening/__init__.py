"""A change of variables under which a posterior is close to standard normal."""
