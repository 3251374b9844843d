#!/bin/sh
# Runs a command with the loops that were compiled when the image was built, if this processor can run them.
set -eu
case "$(uname -m)" in
    x86_64) target=x86-64-v3 needs="avx2 bmi2 fma f16c movbe" ;;
    *) target=generic needs="" ;;
esac
for flag in $needs; do
    grep -qw "$flag" /proc/cpuinfo || target=""
done
if [ -n "$target" ] && [ -z "${NUMBA_CPU_NAME:-}" ]; then
    export NUMBA_CPU_NAME="$target" NUMBA_CPU_FEATURES=""
    # Numba reads only a cache that it could write to, and the image may be mounted read-only.
    if [ -d "$COMPILED_LOOPS" ]; then
        { mkdir -p "$NUMBA_CACHE_DIR" && cp -R "$COMPILED_LOOPS/." "$NUMBA_CACHE_DIR"; } ||
            echo "warning: $NUMBA_CACHE_DIR is not writable, so the scoring loop is compiled at every start" >&2
    fi
fi
exec "$@"
