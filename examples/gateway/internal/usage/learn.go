// Package usage learns from the gateway's log what each Dag uses, and sets that beside a policy.
package usage

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/execauth/execauth/middleware/policy"
)

// AccessMessage is the message of the line that the gateway logs for an access.
const AccessMessage = "dag access"

const (
	maxFileSize = 32 << 20
	maxLogLine  = 256 << 10
	maxDagID    = 1000 // YAML allows no longer key, and Airflow allows 250 characters
	maxExamples = 20   // of each kind of line that is left out

	// grantOverhead is what the printed policy needs for a grant besides its name, at most.
	grantOverhead = 64
)

// A logLine is what -learn reads of the lines that logAccess writes.
type logLine struct {
	Msg, Outcome, Dag, Bundle, Grant, Resource, URI, Route, Error string
	Bare                                                          bool
}

// A use is an access by one Dag, or by a bare token if dag is empty.
type use struct {
	dag    string
	bundle string // set only if the known policy names it for the Dag
	policy.Access
}

// A learner collects the distinct uses in a log. Its memory follows the size of the policy, not of the log.
type learner struct {
	known   *policy.Policy // what needs no learning
	uses    map[use]bool
	size    int
	audited bool

	leftOut  map[string]int // by reason
	examples map[string]map[string]bool
}

func newLearner(known *policy.Policy) *learner {
	return &learner{known: known, uses: map[use]bool{}, leftOut: map[string]int{}, examples: map[string]map[string]bool{}}
}

// Learn prints the smallest policy that, added to known, allows what a log shows to have been let through.
func Learn(names []string, known *policy.Policy, stdout io.Writer, log *slog.Logger) error {
	l := newLearner(known)
	for _, name := range names {
		if err := l.readFile(name); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	for _, reason := range slices.Sorted(maps.Keys(l.leftOut)) {
		log.Warn("left out of the policy: "+reason, "lines", l.leftOut[reason], "examples", slices.Sorted(maps.Keys(l.examples[reason])))
	}
	return Print(stdout, l.entries())
}

func (l *learner) readFile(name string) error {
	if name == "-" {
		return l.read(os.Stdin)
	}
	opened, err := os.Open(name) //nolint:gosec // The operator names it.
	if err != nil {
		return err
	}
	defer opened.Close()
	return l.read(opened)
}

func (l *learner) read(source io.Reader) error {
	lines := bufio.NewReaderSize(transform.NewReader(source, unicode.BOMOverride(transform.Nop)), maxLogLine)
	for tooLong := false; ; {
		text, err := lines.ReadSlice('\n')
		cut := errors.Is(err, bufio.ErrBufferFull)
		if !tooLong && !cut {
			l.note(text)
		}
		switch tooLong = cut; {
		case l.size > maxFileSize:
			return fmt.Errorf("the policy would be larger than %d MiB; cover names that vary with a prefix, in a file that you give as -policy", maxFileSize>>20)
		case errors.Is(err, io.EOF) && !l.audited:
			return errors.New("no line is a decision of a gateway that ran with -seal-key, -audit and -log-format json")
		case errors.Is(err, io.EOF):
			return nil
		case err != nil && !cut:
			return err
		}
	}
}

func (l *learner) note(text []byte) {
	// Most lines are not worth parsing.
	isAccess, isRefusal := bytes.Contains(text, []byte(AccessMessage)), bytes.Contains(text, []byte(`"not_granted"`))
	var line logLine
	if l.audited && !isAccess && !isRefusal || json.Unmarshal(text, &line) != nil {
		return
	}
	l.audited = l.audited || line.Msg == AccessMessage || line.Msg == "auth decision"
	u, pinned := use{dag: line.Dag, Access: policy.Access{Kind: line.Grant, Name: line.Resource, URI: line.URI}}, l.known.Bundles(line.Dag)
	if len(pinned) > 0 {
		u.bundle = line.Bundle
	}
	example := fmt.Sprintf("%.100q %s %.100q", u.dag, u.Kind, u.Name)

	switch {
	case line.Msg == "auth refused" && slices.Contains(policy.Kinds(), u.Kind):
		l.leaveOut("the gateway refused it", example)
	case line.Msg != AccessMessage || line.Outcome != "allowed" && line.Outcome != "would_refuse":
	case !utf8.Valid(text):
		l.leaveOut("the line is not UTF-8; use the log as the gateway wrote it", example)
	case u.dag == "" && (!line.Bare || u.Kind != "connections:read"):
		// Before /run, a worker asks only for the connection of its remote logs.
		l.leaveOut("its task began before sealing did; enforce only once such tasks have ended", fmt.Sprintf("%.200q", line.Route))
	case !slices.Contains(policy.Kinds(), u.Kind) || u.Name == "":
		l.leaveOut("no grant allows it", fmt.Sprintf("%.100q %.200q: %.200q", u.dag, line.Route, line.Error))
	case l.known.Check(policy.Caller{DagID: u.dag, Bundle: line.Bundle}, u.Access) == nil:
	case len(pinned) > 0 && !slices.Contains(pinned, u.bundle):
		l.leaveOut("the policy names another bundle for that Dag", fmt.Sprintf("%s from the bundle %.100q", example, u.bundle))
	case strings.Contains(u.dag, "*") || len(quote(u.dag)) > maxDagID || !isExact(u.Name) && !isExact(u.URI):
		l.leaveOut(`a name holds "*", so only a prefix can grant it; write that yourself`, example)
	case !l.uses[u]:
		l.uses[u] = true
		l.size += len(u.dag) + len(quote(u.Name)) + len(u.URI) + grantOverhead
	}
}

func isExact(name string) bool { return name != "" && !strings.Contains(name, "*") }

func (l *learner) leaveOut(reason, example string) {
	if l.leftOut[reason]++; l.examples[reason] == nil {
		l.examples[reason] = map[string]bool{}
	}
	if len(l.examples[reason]) < maxExamples {
		l.examples[reason][example] = true
	}
}

// entries gives each use one grant, unless another use already needs a grant that covers it.
func (l *learner) entries() (entries []policy.Entry) {
	for u := range l.uses {
		byURI := use{u.dag, u.bundle, policy.Access{Kind: u.Kind, Name: u.URI}}
		if u.dag != "" && l.uses[use{Access: u.Access}] || l.uses[byURI] {
			continue
		}
		if !isExact(u.Name) {
			u.Name = u.URI
		}
		e := policy.Entry{Section: "shared", Rules: []policy.Rule{{Kind: u.Kind, Pattern: u.Name}}}
		if u.dag != "" {
			e.Section, e.Dag, e.Bundle = "dags", u.dag, u.bundle
		}
		entries = append(entries, e)
	}
	return entries
}
