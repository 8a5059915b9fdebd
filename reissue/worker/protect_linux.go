package worker

import (
	"fmt"
	"syscall"
)

func protectProcess() error {
	if _, _, err := syscall.RawSyscall(syscall.SYS_PRCTL, syscall.PR_SET_DUMPABLE, 0, 0); err != 0 {
		return fmt.Errorf("worker: cannot make the process non-dumpable: %w", err)
	}
	return nil
}
