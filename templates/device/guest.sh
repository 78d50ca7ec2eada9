# Runs in the guest. The first entropy device is the monitor's own, and the second is yours.
echo virtio_rng.1 >/sys/class/misc/hw_random/rng_current
head -n 2 /dev/hwrng
