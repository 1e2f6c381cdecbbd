#!/usr/bin/env bash
# Build the Dockerfile, and run both levels in the image as a cluster would: as a user whom it does not know,
# with no home and no network, and with its root and the input read-only. docs/clusters.md has the settings.
set -euo pipefail
cd "$(dirname "$0")/.."

engine=${ENGINE:-$(command -v buildah >/dev/null && echo buildah || echo docker)}
image=${IMAGE:-bids-fnorm:test}
user=54321:54321
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/secrets" "$work/data" "$work/out"
chmod 777 "$work/data" "$work/out"
"${PYTHON:-python3}" container/pip_settings.py "$work/secrets"
build=(--tag "$image" --secret "id=pip,src=$work/secrets/pip"
    --secret "id=certificates,src=$work/secrets/certificates")

# Each engine defines `inside MODE COMMAND...`, where MODE is ro or rw for /data, and $entrypoint.
use_docker() {
    templateflow=${TEMPLATEFLOW:-download}
    docker build "${build[@]}" --build-arg "TEMPLATEFLOW=$templateflow" \
        ${BASE_IMAGE:+--build-arg "BASE_IMAGE=$BASE_IMAGE"} .
    entrypoint=$(docker inspect --format '{{index .Config.Entrypoint 0}}' "$image")
    inside() {
        docker run --rm --user "$user" --read-only --tmpfs /tmp --network none \
            --volume "$work/data:/data:$1" --volume "$work/out:/out" --entrypoint "$2" "$image" "${@:3}"
    }
    trap 'inside rw find /data /out -mindepth 1 -delete; rm -rf "$work"' EXIT
}

use_buildah() {
    if [ "$(id -u)" != 0 ]; then
        echo "error: buildah without an engine needs root. Use sudo, or set ENGINE=docker." >&2
        exit 1
    fi
    templateflow=${TEMPLATEFLOW:-skip}
    export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
    local base=${BASE_IMAGE:-bids-fnorm-base}
    if [ -z "${BASE_IMAGE:-}" ] && ! buildah inspect --type image "$base" >/dev/null 2>&1; then
        container=$(buildah from scratch)
        debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates \
            bookworm "$(buildah mount "$container")"
        buildah config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin "$container"
        buildah commit --quiet --rm "$container" "$base"
    fi
    buildah build "${build[@]}" --build-arg "TEMPLATEFLOW=$templateflow" --build-arg "BASE_IMAGE=$base" .
    entrypoint=$(buildah inspect --type image --format '{{index .OCIv1.Config.Entrypoint 0}}' "$image")
    container=$(buildah from --pull-never "$image")
    trap 'buildah rm "$container" >/dev/null; rm -rf "$work"' EXIT
    root=$(buildah mount "$container")
    mkdir "$root"/{data,out}
    mapfile -t variables < <(buildah inspect --type image \
        --format '{{range .OCIv1.Config.Env}}{{println .}}{{end}}' "$image" | grep .)
    # `buildah run` cannot make the root read-only, so the image is entered as Apptainer would enter it.
    inside() {
        unshare --mount --net bash -euc "$(declare -f enter); enter \"\$@\"" enter \
            "$root" "$work" "$user" "$1" env --ignore-environment "${variables[@]}" "${@:2}"
    }
}

enter() {
    local root=$1 work=$2 user=$3 mode=$4
    mount --bind --read-only "$root" "$root"
    mount --bind --options "$mode" "$work/data" "$root/data"
    mount --bind "$work/out" "$root/out"
    mount --rbind /dev "$root/dev"
    mount --types proc proc "$root/proc"
    mount --types tmpfs tmpfs "$root/tmp"
    mount --types tmpfs tmpfs "$root/dev/shm"
    exec chroot --userspec="$user" --groups= "$root" "${@:5}"
}

case $engine in
    docker) use_docker ;;
    buildah) use_buildah ;;
    *) echo "error: ENGINE must be buildah or docker; got $engine." >&2 && exit 1 ;;
esac

check() { inside "$1" python -c "$(cat container/checks.py)" "${@:2}"; }
check rw prepare
check ro confined
inside ro "$entrypoint" --version
inside ro "$entrypoint" /data/bids /out participant --n-components 10 --nprocs 2
inside ro "$entrypoint" /data/bids /out group
check ro results
check ro extras "$templateflow"
echo "The image $image passed, with $engine and TEMPLATEFLOW=$templateflow."
