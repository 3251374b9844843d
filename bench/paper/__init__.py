"""The five experiments of Takeishi, Kawahara and Yairi (2017): `python -m bench.paper --help`."""
