# The guest's side of fs.test.ts. The host's /usr, shared read-only, supplies tar, git and fio.
# $hypervisor, $fio_size, $git_paths and $pace come from the kernel's command line.
mkdir -p /usr /work /functions
ln -s usr/lib usr/lib64 /
for tag in usr work functions; do mount -t virtiofs $tag /$tag || exit 1; done
if [ -e /work/tree ]; then
  report rebooted $(cat /work/tree/script)
  exit
fi

use_git() (
  set -e
  export GIT_DIR=$PWD/.git GIT_WORK_TREE=$PWD/tree GIT_CONFIG_NOSYSTEM=1
  cd tree
  git init -q --template=
  git add $git_paths
  git -c user.name=Test -c user.email=test@example.org -c maintenance.auto=0 commit -qm first
  git -c core.commitGraph=0 -c core.multiPackIndex=0 fsck --strict
)

use_fio() {
  fio --size=$fio_size --rw=randwrite --verify=crc32c --verify_state_save=0 --thread \
    --disk_util=0 --clocksource=clock_gettime --end_fsync=1 \
    --name=plain --ioengine=psync --bsrange=4k-64k \
    --name=direct --ioengine=libaio --direct=1 --iodepth=8 --bsrange=4k-128k \
    --name=mapped --ioengine=mmap --bs=16k
}

unpack() { mkdir tree && /usr/bin/tar -xpf /tree.tar -C tree; }

churn() {
  until [ -e /tmp/stop ]; do
    echo $1 >/work/churn && mv /work/churn /work/churned && grep -q $1 /work/churned || return 1
    sleep $pace
  done
}

# Keeps the folder busy until the host has done it, and fails if any of that work did.
while_host_does() {
  rm -f /tmp/stop
  churn $1 2>/tmp/errors &
  echo "$1?"
  read -r _
  touch /tmp/stop
  wait $!
}

cd /work
check unpack unpack
check git use_git
check fio use_fio
report read_only "$(touch /usr/new 2>&1)"
report functions $(ls /functions) $(cat /functions/count /functions/slow /functions/count)

mkdir busy
cd busy
exec 3>held 4>removed 5<removed
rm removed
echo before >&3
echo before >&4
if [ $hypervisor = Kvm ]; then
  while_host_does replace
  report replace_load $? $(cat /tmp/errors)
  echo after >&3
  echo after >&4
  report replaced $(cat held - <&5) $(ls -A)
fi

while_host_does kill
report old_handle "$( (echo lost >&3) 2>&1)"
report killed $(head -n 1 /work/busy/held) $(echo new >/work/new && cat /work/new)
exec 3>&- 4>&- 5<&-
cd /
check remount eval 'umount /work && mount -t virtiofs work /work && cat /work/new'
[ $hypervisor = Kvm ] && exit

mount -t virtiofs memory /mnt
cd /mnt
check memory eval 'unpack && /usr/bin/tar -df /tree.tar -C tree && use_git && use_fio'
exec 3</work/tree/script
stty onlcr
reboot -f
