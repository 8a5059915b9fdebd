package main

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

	"github.com/execauth/execauth/reissue/seal"
)

const (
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
	access
}

// A learner collects the distinct uses in a log. Its memory follows the size of the policy, not of the log.
type learner struct {
	known   *policy // what needs no learning
	uses    map[use]bool
	size    int
	audited bool

	leftOut  map[string]int // by reason
	examples map[string]map[string]bool
}

func newLearner(known *policy) *learner {
	return &learner{known: known, uses: map[use]bool{}, leftOut: map[string]int{}, examples: map[string]map[string]bool{}}
}

// learn prints the smallest policy that, added to known, allows what a log shows to have been let through.
func learn(name string, known *policy, stdout io.Writer, log *slog.Logger) error {
	var source io.Reader = os.Stdin
	if name != "-" {
		opened, err := os.Open(name) //nolint:gosec // The operator names it.
		if err != nil {
			return err
		}
		defer opened.Close()
		source = opened
	}
	l := newLearner(known)
	if err := l.read(source); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	for _, reason := range slices.Sorted(maps.Keys(l.leftOut)) {
		log.Warn("left out of the policy: "+reason, "lines", l.leftOut[reason], "examples", slices.Sorted(maps.Keys(l.examples[reason])))
	}
	return l.policy().print(stdout)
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
	isAccess, isRefusal := bytes.Contains(text, []byte(accessMessage)), bytes.Contains(text, []byte(`"not_granted"`))
	var line logLine
	if l.audited && !isAccess && !isRefusal || json.Unmarshal(text, &line) != nil {
		return
	}
	l.audited = l.audited || line.Msg == accessMessage || line.Msg == "auth decision"
	u, pinned := use{dag: line.Dag, access: access{line.Grant, line.Resource, line.URI}}, l.known.bundlesOf(line.Dag)
	if len(pinned) > 0 {
		u.bundle = line.Bundle
	}
	example := fmt.Sprintf("%.100q %s %.100q", u.dag, u.kind, u.name)

	switch {
	case line.Msg == "auth refused" && slices.Contains(grantKinds, u.kind):
		l.leaveOut("the gateway refused it", example)
	case line.Msg != accessMessage || line.Outcome != granted && line.Outcome != wouldRefuse:
	case !utf8.Valid(text):
		l.leaveOut("the line is not UTF-8; use the log as the gateway wrote it", example)
	case u.dag == "" && (!line.Bare || u.kind != readConnections):
		// Before /run, a worker asks only for the connection of its remote logs.
		l.leaveOut("its task began before sealing did; enforce only once such tasks have ended", fmt.Sprintf("%.200q", line.Route))
	case !slices.Contains(grantKinds, u.kind) || u.name == "":
		l.leaveOut("no grant allows it", fmt.Sprintf("%.100q %.200q: %.200q", u.dag, line.Route, line.Error))
	case l.known.allows(seal.Task{DagID: u.dag, Bundle: line.Bundle}, u.access):
	case len(pinned) > 0 && !slices.Contains(pinned, u.bundle):
		l.leaveOut("the policy names another bundle for that Dag", fmt.Sprintf("%s from the bundle %.100q", example, u.bundle))
	case strings.Contains(u.dag, "*") || len(quote(u.dag)) > maxDagID || !isExact(u.name) && !isExact(u.uri):
		l.leaveOut(`a name holds "*", so only a prefix can grant it; write that yourself`, example)
	case !l.uses[u]:
		l.uses[u] = true
		l.size += len(u.dag) + len(quote(u.name)) + len(u.uri) + grantOverhead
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

// policy gives each use one grant, unless another use already needs a grant that covers it.
func (l *learner) policy() *policy {
	p := newPolicy()
	for u := range l.uses {
		byURI := use{u.dag, u.bundle, access{kind: u.kind, name: u.uri}}
		if u.dag != "" && l.uses[use{access: u.access}] || l.uses[byURI] {
			continue
		}
		grants := p.shared
		if u.dag != "" {
			grants = p.grantsFor(u.dag, u.bundle)
		}
		if !isExact(u.name) {
			u.name = u.uri
		}
		grants[u.kind] = append(grants[u.kind], u.name)
	}
	return p
}
