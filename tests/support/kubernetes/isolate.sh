# Process 1 of a test cluster's namespaces. It prepares them, says so, and lives until its standard input closes.
# The kernel then ends every daemon and pod, and drops the mounts, the bridge and the firewall rules.
set -euo pipefail
state=$1 address=$2 services=$3
[ $$ = 1 ]

hostname node
# Our copies of the Docker engine's mounts would keep it from removing its containers.
for place in $(findmnt --raw --noheadings --output TARGET | grep -E '^/(run|var/lib)/' | sort --reverse); do
    umount --lazy "$place" 2>/dev/null || true
done
# The daemons write to fixed places, among them the socket at which Docker's own containerd listens.
mount --types tmpfs tmpfs /run
for place in lib log; do
    mkdir "$state/var-$place"
    mount --bind "$state/var-$place" "/var/$place"
done

# These settings are the whole machine's. The kubelet insists on three of them, and is shown plain files instead.
mount --bind --read-only /proc/sys/vm /proc/sys/vm
mount --bind --read-only /proc/sys/kernel /proc/sys/kernel
pretend() {
    echo "$2" >"/run/${1##*/}"
    mount --bind "/run/${1##*/}" "/proc/sys/$1"
}
pretend vm/overcommit_memory 1
pretend kernel/panic 10
pretend kernel/panic_on_oops 1
mount --make-rshared /

# There is no route out. A bridge without a set hardware address would change it as pods come and go.
ip link set lo up
ip link add pods address 02:74:69:65:00:01 up type bridge
ip address add "$address/24" dev pods
ip route add "$services" dev pods
echo 1 >/proc/sys/net/ipv4/ip_forward
echo 1 >/proc/sys/net/bridge/bridge-nf-call-iptables

echo ready
read -r _ || true
