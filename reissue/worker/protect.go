package worker

// ProtectProcess stops other processes of the same user from reading this process's
// memory and environment, and so its token. It also turns off core dumps. Call
// ProtectProcess before reading a workload. It does not stop root, and a program
// that this process executes starts unprotected.
//
// ProtectProcess works on Linux, and does nothing on other systems.
func ProtectProcess() error { return protectProcess() }
