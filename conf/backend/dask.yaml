name: dask
address: null # of a scheduler; without one, a cluster starts on this machine
wait: 600 # seconds to wait for a first worker
