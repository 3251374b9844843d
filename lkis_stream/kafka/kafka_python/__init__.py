"""The default client, on kafka-python. It reaches into the library in places, hence the narrow version pin."""
