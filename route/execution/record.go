package execution

import (
	"context"
	"fmt"
	"hash/maphash"
	"log/slog"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/tiToken"
)

// A Recorder writes the record of use, from which "gateway -learn" makes a policy, and against
// which "gateway -review" checks one. It logs each distinct use when it first sees it on a day, in UTC.
//
// The zero Recorder writes JSON to standard error. A Recorder is safe for concurrent use;
// set its fields before that begins. docs/review.md describes the lines.
type Recorder struct {
	// Logger must have a slog.JSONHandler or a slog.TextHandler, and no group. Its level is ignored.
	// If a line cannot be written, its use is logged when it next happens, and the gap is marked.
	Logger *slog.Logger

	// RemoteLogs and XComBackend, if set, are the connections in Airflow's [logging] remote_log_conn_id
	// and [common.io] xcom_objectstorage_path. Every Dag needs them, whichever Dags are seen to read them.
	RemoteLogs, XComBackend string

	mu     sync.Mutex
	day    int64
	seed   maphash.Seed
	seen   map[uint64]struct{} // hashes, so that a long name costs no memory; no task knows the seed
	spent  map[account]spending
	hasGap bool // a line has been lost since the last mark of a gap
	early  earlyReads
}

// These are the outcomes of the lines that are not about an access.
const (
	begun         audit.Outcome = "begun"          // this Recorder's record, so a reader knows that it has the start
	started       audit.Outcome = "started"        // a task of the Dag
	taskFailed    audit.Outcome = "task_failed"    // a task of the Dag, for good
	dropped       audit.Outcome = "dropped"        // the Dag's further uses on that day
	lost          audit.Outcome = "lost"           // earlier lines, which could not be written
	remoteLogging audit.Outcome = "remote_logging" // the resource is RemoteLogs
	xcomBackend   audit.Outcome = "xcom_backend"   // the resource is XComBackend
)

// recordVersion tells a reader that the record has triggers' uses and tasks' failures. Version 2 had no such field.
const recordVersion = 3

// These bound one day's record. Airflow names the Dag, so a task can spend only its own Dag's allowance.
const (
	usesPerDag      = 2000
	nameBytesPerDag = 256 << 10
	usesInAll       = 500_000
	usesAssured     = 100 // for each Dag, even beyond usesInAll
)

// A line is what the record holds once a day.
type line struct {
	policy.Caller
	policy.Access // zero for a request that no grant allows

	outcome      audit.Outcome
	route, cause string // set only if Access is zero
	beforeRun    bool   // a worker made it with a bare token, and then started that token's task
}

// An account has an allowance of its own, so that a Dag's many granted names do not hide the one that it lacks.
type account struct {
	policy.Caller
	outcome audit.Outcome
}

type spending struct{ uses, nameBytes int }

var defaultRecordHandler = slog.NewJSONHandler(os.Stderr, nil)

func (rec *Recorder) handler() slog.Handler {
	if rec.Logger == nil {
		return defaultRecordHandler
	}
	return rec.Logger.Handler()
}

// checkFormat finds out at the start what would otherwise show only when a policy is to be learnt.
func (rec *Recorder) checkFormat() error {
	switch h := rec.handler(); h.(type) {
	case *slog.JSONHandler, *slog.TextHandler:
		return nil
	default:
		if h == slog.DiscardHandler {
			return nil
		}
		return fmt.Errorf("the Recorder's Logger has a %T, whose lines gateway -learn cannot read; leave it out, or use slog.NewJSONHandler", h)
	}
}

// Started notes that run, a call to /run, has started a task of the caller's Dag. Only a
// proxy calls it, since the API notes a start itself if Config.CallerOf knows the task by then.
func (rec *Recorder) Started(run *http.Request, caller policy.Caller) {
	rec.event(run, caller, started)
}

// event and use do nothing with a nil Recorder.
func (rec *Recorder) event(r *http.Request, caller policy.Caller, event audit.Outcome) {
	if rec == nil || event == "" || caller.DagID == "" {
		return
	}
	if event == started {
		for _, read := range rec.early.take(taskOf(r)) {
			rec.add(r.Context(), read)
		}
	}
	rec.add(r.Context(), line{Caller: caller, outcome: event})
}

func (rec *Recorder) use(r *http.Request, use Use, known bool) {
	if rec == nil {
		return
	}
	l := line{Caller: use.Caller, Access: use.Access, outcome: use.Outcome}
	if l.Kind == "" {
		l.route, l.cause = request.Route(r), fmt.Sprintf("%.200s", use.Err)
	}
	if l.Caller == (policy.Caller{}) {
		rec.early.note(taskOf(r), l, !known)
	}
	rec.add(r.Context(), l)
}

func taskOf(r *http.Request) string {
	if tok, ok := tiToken.FromContext(r.Context()); ok {
		return tok.Subject()
	}
	return ""
}

var allowanceSpent = fmt.Sprintf("too many distinct uses (the limit is %d a day), so today's record of this caller is incomplete", usesPerDag)

func (rec *Recorder) add(ctx context.Context, l line) {
	var due []line
	rec.mu.Lock()
	if rec.seen == nil {
		due = append(due, line{outcome: begun})
	}
	if rec.turnDay() || rec.hasGap { // Each day, since old logs are thrown away.
		due = append(due, rec.preamble()...)
	}
	isNew := !rec.has(l)
	if isNew && !rec.charge(l) {
		l = line{Caller: l.Caller, outcome: dropped, cause: allowanceSpent}
		isNew = !rec.has(l)
	}
	if isNew {
		rec.seen[maphash.Comparable(rec.seed, l)] = struct{}{}
		due = append(due, l)
	}
	rec.mu.Unlock()

	for i, l := range due {
		if rec.write(ctx, l) != nil {
			rec.forget(due[i:])
			return
		}
	}
}

func (rec *Recorder) turnDay() (turned bool) {
	today := time.Now().Unix() / (24 * 60 * 60)
	if today == rec.day && rec.seen != nil {
		return false
	}
	rec.day, rec.seed, rec.seen, rec.spent = today, maphash.MakeSeed(), map[uint64]struct{}{}, map[account]spending{}
	return true
}

// preamble returns the lines that begin a day's record, and that follow a gap.
func (rec *Recorder) preamble() (lines []line) {
	if rec.hasGap {
		lines, rec.hasGap = append(lines, line{outcome: lost}), false
	}
	for outcome, id := range map[audit.Outcome]string{remoteLogging: rec.RemoteLogs, xcomBackend: rec.XComBackend} {
		if id != "" {
			lines = append(lines, line{Access: policy.Access{Kind: policy.ReadConnections, Name: id}, outcome: outcome})
		}
	}
	return lines
}

func (rec *Recorder) has(l line) bool {
	_, ok := rec.seen[maphash.Comparable(rec.seed, l)]
	return ok
}

// charge takes l from its account's allowance, unless that would overdraw it.
func (rec *Recorder) charge(l line) bool {
	from := account{l.Caller, l.outcome}
	s := rec.spent[from]
	s.uses, s.nameBytes = s.uses+1, s.nameBytes+len(l.Name)+len(l.URI)
	if s.uses > usesPerDag || s.nameBytes > nameBytesPerDag || s.uses > usesAssured && len(rec.seen) >= usesInAll {
		return false
	}
	rec.spent[from] = s
	return true
}

// forget lets lines that could not be written be logged again, at no cost to their allowance.
func (rec *Recorder) forget(lines []line) {
	rec.mu.Lock()
	defer rec.mu.Unlock()
	rec.hasGap = true
	for _, l := range lines {
		if from := (account{l.Caller, l.outcome}); rec.has(l) {
			delete(rec.seen, maphash.Comparable(rec.seed, l))
			s := rec.spent[from]
			rec.spent[from] = spending{s.uses - 1, s.nameBytes - len(l.Name) - len(l.URI)}
		}
	}
}

// write calls the handler itself, since a Logger hides errors.
func (rec *Recorder) write(ctx context.Context, l line) error {
	level := slog.LevelInfo
	if l.outcome == dropped || l.outcome == lost {
		level = slog.LevelWarn
	}
	out := slog.NewRecord(time.Now(), level, "dag use", 0)
	out.AddAttrs(slog.Int("record_version", recordVersion))
	for _, field := range [][2]string{{"dag", l.DagID}, {"bundle", l.Bundle}, {"grant", l.Kind}, {"resource", l.Name}, {"uri", l.URI}, {"route", l.route}, {"error", l.cause}} {
		if field[1] != "" {
			out.AddAttrs(slog.String(field[0], field[1]))
		}
	}
	if l.Callback {
		out.AddAttrs(slog.Bool("callback", true))
	}
	if l.beforeRun {
		out.AddAttrs(slog.Bool("before_run", true))
	}
	out.AddAttrs(slog.String("outcome", string(l.outcome))) // Last, so that a reader can tell a line that was cut short.
	return rec.handler().Handle(ctx, out)
}
