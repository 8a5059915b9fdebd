//go:build unix

package worker

import "syscall"

func mayWrite(folder string) bool {
	const write = 2 // W_OK, which package syscall does not name
	return syscall.Access(folder, write) == nil
}

func onOneVolume(a, b string) bool {
	var first, second syscall.Stat_t
	return syscall.Stat(a, &first) == nil && syscall.Stat(b, &second) == nil && first.Dev == second.Dev
}
