// Package systemd runs an archive's unit under real systemd, in a container that has no network but its loopback.
//
// The tests need the build tags "systemd" and "release", root, and Debian's package systemd-container.
// They fail without one of those.
package systemd
