#!/bin/sh
# Has BIRD announce the service address while evenkeel is ready. evenkeel's stop_delay gives the
# routers time to follow a withdrawal.
set -u
: "${READY_URL:=http://127.0.0.1:9190/readyz}"
: "${BIRD_SOCKET:=/run/bird/bird.ctl}"

service() {
    birdc -s "$BIRD_SOCKET" "$1" service >/dev/null
}

trap 'service disable; exit 0' TERM INT

# BIRD is told each time round, since it forgets when it restarts.
while :; do
    if curl --silent --fail --noproxy '*' --max-time 1 --output /dev/null "$READY_URL"; then
        service enable
    else
        service disable
    fi
    sleep 0.5
done
