package policy

import "strings"

// These are the kinds of [Access], as a policy file spells them.
const (
	ReadConnections = "connections:read"
	ReadVariables   = "variables:read"
	WriteVariables  = "variables:write"
	ReadXComs       = "xcoms:read"
	WriteXComs      = "xcoms:write"
	ReadDagRuns     = "dagruns:read"
	TriggerDagRuns  = "dagruns:trigger"
	ClearDagRuns    = "dagruns:clear"
	ReadAssets      = "assets:read"
	WriteAssets     = "assets:write"
	DeferTriggers   = "triggers:defer"
)

// Kinds returns every kind of [Access]. Later releases may add more.
func Kinds() []string {
	return []string{
		ReadConnections, ReadVariables, WriteVariables, ReadXComs, WriteXComs,
		ReadDagRuns, TriggerDagRuns, ClearDagRuns, ReadAssets, WriteAssets, DeferTriggers,
	}
}

// An Access is one use of one resource.
type Access struct {
	// Kind is one of [Kinds], such as [ReadConnections].
	Kind string

	// Name is the connection's id, the variable's key, the Dag's id, and so on.
	Name string

	// URI is set for an asset that the request names twice. A grant of either name will do.
	URI string
}

// resourceType returns "connections" for "connections:read".
func (access Access) resourceType() string {
	before, _, _ := strings.Cut(access.Kind, ":")
	return before
}

// A Caller is whoever makes a request. The zero Caller has only what is shared.
type Caller struct {
	// DagID is the Dag of the calling task, or "" if that is not known.
	DagID string

	// Bundle is that Dag's bundle. If it is "", no entry that names a bundle applies.
	Bundle string

	// Callback marks a callback that Airflow runs outside any task. It has no DagID.
	Callback bool
}

// Owns reports whether the caller needs no grant for access. A task may read and
// write the XComs of its own Dag, and read that Dag's runs.
func (caller Caller) Owns(access Access) bool {
	return caller.DagID != "" && access.Name == caller.DagID && (access.Kind == ReadXComs || access.Kind == WriteXComs || access.Kind == ReadDagRuns)
}
