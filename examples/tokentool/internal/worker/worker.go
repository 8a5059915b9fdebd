// Package worker finds what lets a task on this host go round the gateway's policy.
//
// A task runs with its worker's user, variables and files. So a secret counts in every
// place that holds it, even where another place overrides it. No finding shows a secret.
package worker

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/execauth/execauth/tiToken/config"
)

// A Host is a worker, as its tasks find it.
type Host struct {
	Settings *config.Sources
	Environ  []string
	Root     string // the top of the file system, under which Kubernetes and Docker mount their credentials

	// The operator's addresses. Check calls only these, execution_api_server_url and base_url.
	Airflow []Address
}

// A Level says how much a finding matters.
type Level string

// The levels, in the order in which they are printed.
const (
	Warning Level = "warning"     // a way round the policy
	Unknown Level = "cannot tell" // a check that could not be made, which counts as a warning does
	Note    Level = "note"        // a risk that a sound deployment may have too
	OK      Level = "ok"          // an answer that was as it should be
)

// A Finding is the result of one check.
type Finding struct {
	Level   Level
	Subject string // a setting with its source, a file or an address
	Meaning string // as a rule, what a task could do
	Remedy  string // "" if none is needed
}

// A Report is the findings on one host.
type Report []Finding

// Check looks at the host's settings, its files, and the servers that it reaches.
func (h Host) Check(ctx context.Context) Report {
	return slices.Concat(
		h.checkSecrets(ctx), h.checkPrivateKey(ctx), h.checkDatabase(ctx), h.checkCelery(ctx), h.checkVariables(),
		h.checkCredentialFiles(), h.checkCode(ctx), h.checkGateway(ctx), h.checkAirflowsPort(ctx),
	)
}

// Passed reports whether every check was made, and none found a way round the policy.
func (r Report) Passed() bool { return len(r.at(Note))+len(r.at(OK)) == len(r) }

func (r Report) at(level Level) Report {
	return slices.DeleteFunc(slices.Clone(r), func(f Finding) bool { return f.Level != level })
}

const unseen = `This check cannot see:
  - what the gateway's policy says, or whether the gateway runs with -report-only
  - a password that can be guessed, such as the default one of the database or the UI
  - secrets in other files and variables, in a misspelt setting or a team's own, or in a cloud identity
  - other addresses of Airflow, or a way to Airflow through a proxy
  - other workers, and what a Dag's author adds to a pod
Tasks that share a worker can read and change each other's files, logs included.
The Dag processor and the triggerer run Dag code beside the database, with no gateway.
`

// Print writes the findings, the worst first, and then what no check can see.
func (r Report) Print(w io.Writer) error {
	var text strings.Builder
	for _, f := range slices.Concat(r.at(Warning), r.at(Unknown), r.at(Note), r.at(OK)) {
		fmt.Fprintf(&text, "%s: %s\n  %s\n", f.Level, f.Subject, f.Meaning)
		if f.Remedy != "" {
			fmt.Fprintf(&text, "  %s\n", f.Remedy)
		}
	}
	fmt.Fprintf(&text, "\nWarnings: %d. Checks that could not be made: %d.\n\n%s", len(r.at(Warning)), len(r.at(Unknown)), unseen)
	_, err := io.WriteString(w, text.String())
	return err
}

// unreadable is the finding on a place whose value is needed, and cannot be had.
func unreadable(p config.Place, err error) Finding {
	return Finding{Unknown, p.String(), "Its value cannot be read: " + strings.TrimPrefix(err.Error(), "config: "+p.String()+": ") + ".", ""}
}
