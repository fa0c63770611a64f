#!/usr/bin/env bash
# Train and read on aarch64, under qemu-user-static with the aarch64 wheels, beside this machine.
#
#   benchmarks/aarch64.sh MODEL LABELS WORK_FOLDER
#
# Needs Debian 12 (for its arm64 Python 3.11), qemu-user-static, and fedocr's Python on the PATH.
# It downloads into WORK_FOLDER, and changes nothing outside it.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
model=$(realpath "$1") labels=$(realpath "$2")
mkdir -p "$3" && cd "$3"

if [ ! -e root/usr/bin/python3.11 ]; then
  mkdir -p apt/lists/partial apt/archives/partial && touch apt/status
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
    -o "Dir::State=$PWD/apt" -o "Dir::State::status=$PWD/apt/status" -o "Dir::Cache=$PWD/apt")
  "${apt[@]}" update
  "${apt[@]}" install --yes --download-only --no-install-recommends python3.11 libstdc++6
  for package in apt/archives/*.deb; do dpkg-deb --extract "$package" root; done
fi
if [ ! -d wheels ]; then
  platforms=(--platform manylinux2014_aarch64)
  for minor in $(seq 17 36); do platforms+=(--platform "manylinux_2_${minor}_aarch64"); done
  python -m pip install --quiet --target wheels --python-version 3.11 --only-binary :all: \
    "${platforms[@]}" --constraint "$project/constraints.txt" "$project"
fi

# QEMU shows the host's /proc/cpuinfo, and LiteRT crashes on an x86 one. Files under -L win.
mkdir -p root/proc
for core in $(seq 0 $(($(nproc --all) - 1))); do
  printf 'processor\t: %s\nFeatures\t: fp asimd evtstrm crc32 cpuid\n' "$core"
  printf 'CPU %s\t: %s\n' implementer 0x41 architecture 8 variant 0x0 part 0xd03 revision 4
  echo
done >root/proc/cpuinfo

# The Cortex-A53 is the core of a Pi Zero 2 W and a Pi 3: an instruction that it lacks is a crash.
arm() {
  PYTHONHOME=$PWD/root/usr PYTHONPATH=$project:$PWD/wheels \
    qemu-aarch64-static -cpu cortex-a53 -L root root/usr/bin/python3.11 "$@"
}
arm "$project/benchmarks/aarch64_step.py" "$model" "$labels" arm.npz
python "$project/benchmarks/aarch64_step.py" "$model" "$labels" native.npz --compare arm.npz
arm -m fedocr adapt "$model" --data lines.csv --steps 2 --learning-rate 0.00001 --workers 1 \
  --out adapted.fedocr --overwrite
arm -m fedocr read adapted.fedocr "$(sed -n '2s/,.*//p' lines.csv)"
