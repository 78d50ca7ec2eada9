/** What `belltrap run --help` prints. */
export const RUN_HELP = `Usage: belltrap [run] --kernel PATH [FLAGS]
       belltrap [run] --api-socket PATH [FLAGS]

Runs a VM, with a process for each device.
Exits 0 when the guest powers off. With no VM flags, it waits for commands.

  --kernel PATH          a bzImage, or an ELF with a PVH entry
  --firmware PATH        an ELF with a PVH entry, in place of a kernel
  --initramfs PATH
  --cmdline TEXT
  --cpus boot=N          default 1; also max=, max_phys_bits=, nested=
  --memory size=SIZE     default 512M; also hotplug_method=acpi|virtio-mem,
                         hotplug_size=, hotplugged_size=
  --memory-zone id=ID,size=SIZE...
                         also hotplug_size=, hotplugged_size=
  --balloon size=SIZE    also deflate_on_oom=, free_page_reporting=
  --pmem file=PATH...    also size=, discard_writes=
  --disk path=IMAGE...   also readonly=, direct=, num_queues=, queue_size=,
                         serial=, sparse=, image_type=, backing_files=,
                         ephemeral=, lock_granularity=
  --fs tag=TAG,path=DIR...
                         a shared folder; or memory=SIZE, for one in memory;
                         also readonly=, cache=, uid=, gid=, xattr=, setuid=
  --net tap=NAME,ip=ADDRESS,mask=MASK...
                         a network card; or user=on, which needs no root,
                         stream=SOCKET or fd=[N,...]; also mac=, host_mac=,
                         mtu=, num_queues=, offload_{csum,tso,ufo}=
  --vsock cid=N,socket=PATH
                         stream sockets between the host and the guest
  --disk vhost_user=on,socket=PATH...
  --net vhost_user=on,socket=PATH...
                         also mac=, mtu=, vhost_mode=client|server
  --fs tag=TAG,socket=PATH...
  --generic-vhost-user device_type=TYPE,socket=PATH,queue_sizes=[N,...]...
                         devices that a vhost-user back end serves
  --rng [src=PATH]       default /dev/urandom
  --serial END           ttyS0; default null
  --console END          hvc0; default tty
  --hypervisor auto|kvm|qemu
                         default auto: KVM if it can run the guest, else QEMU
  --transport pci|mmio   default pci
  --component module=PATH,KEY=VALUE...
                         a device of your own, and its options;
                         watch=on reloads it when it is saved
  --rate-limit-group id=ID,LIMIT...
  --seccomp true|false|log
                         the devices' system call filter; default true
  --config FILE          a VM's config in JSON; other flags go on top of it
  --restore source_url=file://FOLDER
                         start from a snapshot; also resume=, paths=[ID@PATH]
  --api-socket PATH      the REST API; or fd=N. By default it is at
                         $XDG_RUNTIME_DIR/belltrap.PID
  --grpc unix:PATH       the gRPC API
  --dbus-service-name NAME --dbus-object-path PATH [--dbus-system-bus]
                         the D-Bus API
  --event-monitor PATH   events go there, as JSON; or fd=N
  --no-shutdown          wait for commands after the guest powers off
  --log-file PATH        the monitor's messages go there
  -v                     more messages, and stack traces; can be repeated

END is off, null, pty, tty, file=PATH or socket=PATH. A virtio device also
takes id=, pci_device_id=, and LIMIT or rate_limit_group=ID. LIMIT is bw_size=,
bw_refill_time=MS, bw_one_time_burst=, and the same three with ops_.

Example:
  belltrap run --kernel bzImage --cpus boot=2 --memory size=1G \\
    --disk path=root.img --cmdline 'console=hvc0 root=/dev/vda rw'
`;
