#!/bin/sh
# Usage: server.sh redis PORT [MASTER_PORT] | server.sh sentinel PORT NAME:MASTER_PORT...
# The config file is written only once. Redis and Sentinel then keep their roles in it through restarts.
set -eu
kind=$1 port=$2
shift 2
password=\"$(printf %s "$REDIS_PASSWORD" | sed 's/["\\]/\\&/g')\"

config() {
  printf '%s\n' "bind 127.0.0.1" "port $port" "dir /data"
  if [ "$kind" = redis ]; then
    printf '%s\n' "requirepass $password" "masterauth $password" "appendonly yes"
    if [ $# -gt 0 ]; then echo "replicaof 127.0.0.1 $1"; fi
    return
  fi
  for master; do
    name=${master%:*}
    printf 'sentinel %s\n' "monitor $name 127.0.0.1 ${master#*:} 2" "auth-pass $name $password" \
      "down-after-milliseconds $name 5000" "failover-timeout $name 30000"
  done
}

if [ ! -f /data/server.conf ]; then
  config "$@" > /data/server.conf.new
  mv /data/server.conf.new /data/server.conf
fi
if [ "$kind" = sentinel ]; then exec redis-server /data/server.conf --sentinel; fi
exec redis-server /data/server.conf
