// Package worker is for a scheduler or a worker that is written in Go. It gets a
// token from the scheduler to a task, and keeps the token fresh there.
//
// A workload is the JSON document that tells a worker which task to run. The
// scheduler puts a token into a workload with [EmbedToken]. The worker calls
// [ProtectProcess], reads the workload with [ParseWorkload], and calls Airflow's
// Execution API through a [Transport].
package worker
