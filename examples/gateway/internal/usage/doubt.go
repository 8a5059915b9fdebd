package usage

import (
	"regexp"
	"slices"
	"strings"

	"github.com/execauth/execauth/middleware/audit"
)

var (
	// systemdLine matches what journalctl prints about a unit, in its short forms, in cat and in JSON.
	systemdLine = regexp.MustCompile(`^(-- .* --\s*$|[^"{]* systemd\[\d+\]: |(Start(ed|ing)|Stopp(ed|ing)|Reload(ed|ing)) [^"{]*$|[\w@.-]+\.service: )|[{,] ?"SYSLOG_IDENTIFIER" ?: ?"systemd"`)

	// defaultLine matches what a Go server's middleware logs through slog's default handler. The record has each use again.
	defaultLine = regexp.MustCompile(`^[^"{]*\b(INFO auth decision|WARN auth would_refuse|WARN auth refused stage=\w+ outcome=refused reason=(not_granted|reserved)) `)

	// defaultRefusal matches any refusal in that form.
	defaultRefusal = regexp.MustCompile(`^[^"{]*\bWARN auth refused stage=`)

	// ownLine matches what a Go server prints with package log.
	ownLine = regexp.MustCompile(`^[^"{]*\d{4}/\d\d/\d\d \d\d:\d\d:\d\d`)
)

// isBystander reports whether a line is no gateway's, and is known to hide nothing.
func isBystander(text string) bool {
	return systemdLine.MatchString(text) || defaultLine.MatchString(text) || ownLine.MatchString(text) && !mayHideAUse(text)
}

// mayHideAUse reports whether a line that could not be read looks like one that matters.
func mayHideAUse(text string) bool {
	return slices.ContainsFunc([]string{recordMessage, accessMessage, refusalMessage, "would_refuse", "\x00", `"MESSAGE":null`, `"MESSAGE" : null`},
		func(sign string) bool { return strings.Contains(text, sign) })
}

// isSound reports whether l has all that the gateway writes in a line with its message.
func (l *line) isSound() bool {
	if l.damaged || l.msg != recordMessage && l.msg != accessMessage {
		return !l.damaged
	}
	// The gateway refuses a name that holds U+FFFD, so something has changed the text since.
	if strings.Contains(l.resource, "\ufffd") || strings.Contains(l.uri, "\ufffd") || (l.grant == "") != (l.resource == "") {
		return false
	}
	switch audit.Outcome(l.outcome) {
	case audit.Allowed, audit.WouldRefuse:
		return l.msg == recordMessage || !l.inText || l.route != "" // The route follows the names.
	case audit.Refused, begun, started, taskFailed, dropped, lost, remoteLogging, xcomBackend:
		return l.msg == recordMessage
	}
	return false
}

// isRoutineRefusal reports whether a refusal's line hides no use that a policy should allow.
func (l *line) isRoutineRefusal() bool {
	switch audit.Reason(l.reason) {
	case audit.WrongTokenType: // A new worker process tries its queued token for the remote logs' connection, and asks again later.
		return strings.Contains(l.route, "/connections/")
	case audit.MissingToken: // No task calls without a token, or with a made-up envelope, but "tokentool doctor" does.
		return true
	case audit.BadEnvelope:
		return strings.Contains(l.cause, "not a whole envelope")
	case audit.Reserved: // The record has it too, and with its Dag.
		return true
	case audit.NotGranted: // So it does for a Go server, whose line has no field for the grant.
		return l.grant == "" && strings.Contains(l.cause, "lacks the grant")
	}
	return false
}
