//go:build !unix

package worker

import "os"

// Without a way to tell, the worst is assumed of any folder that exists.

func mayWrite(folder string) bool {
	_, err := os.Stat(folder)
	return err == nil
}

func onOneVolume(string, string) bool { return false }
