package usage_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/execauth/execauth/middleware/policy"
)

func asJSON[T any](v T) string { return string(must(json.Marshal(v))) }

func prefixed(prefix string) func(string) string {
	return func(line string) string { return prefix + line + "\n" }
}

func inside(object string) func(string) string {
	return func(line string) string { return fmt.Sprintf(object, asJSON(line)) + "\n" }
}

// nested is a collector that parses a line if it is JSON.
func nested(object string) func(string) string {
	return func(line string) string {
		if !json.Valid([]byte(line)) {
			line = `{"message":` + asJSON(line) + `}`
		}
		return fmt.Sprintf(object, line) + "\n"
	}
}

const stamp = "2026-12-01T12:00:00.123456789Z"

// wrappers each take a line without its newline.
var wrappers = map[string]func(line string) string{
	"plain":                     prefixed(""),
	"CRLF and a mark":           func(line string) string { return "\ufeff" + line + "\r\n" },
	"gzip":                      func(line string) string { return zipped(line + "\n") },
	"kubectl --prefix":          prefixed("[pod/gateway-7d9c-x2/gateway] "),
	"kubectl --timestamps":      prefixed("[pod/gateway-7d9c-x2/gateway] " + stamp + " "),
	"compose, in colour":        prefixed("\x1b[36mgateway-1  | \x1b[0m"),
	"journalctl":                prefixed("Dec 01 12:00:00 host gateway[412]: "),
	"journalctl -o json":        inside(`{"_PID":"412","MESSAGE":%s,"_CMDLINE":"gateway -audit"}`),
	"a string in JSON":          inside(`{"@timestamp":"` + stamp + `","level":"info","kubernetes":{"labels":{"app":"gateway"}},"message":%s}`),
	"a string called msg":       inside(`{"time":"` + stamp + `","level":"info","msg":%s}`),
	"a string, further down":    inside(`{"_source":{"resource":{"type":"k8s"},"log":%s}}`),
	"an object in JSON":         nested(`{"resource":{"type":"k8s_container"},"jsonPayload":%s,"severity":"ERROR"}`),
	"Docker's file in a string": func(line string) string { return inside(`{"message":%s}`)(`{"log":` + asJSON(line+"\n") + `}`) },
	"journalctl -o json, as bytes": func(line string) string {
		return `{"MESSAGE":` + strings.ReplaceAll(fmt.Sprintf("%d", []byte(line)), " ", ",") + "}\n"
	},
	"CRI": func(line string) (stored string) {
		for ; len(line) > 100; line = line[100:] {
			stored += stamp + " stderr P " + line[:100] + "\n"
		}
		return stored + stamp + " stderr F " + line + "\n"
	},
	"Docker's json-file": func(line string) (stored string) {
		for piece := range slices.Chunk([]byte(line+"\n"), 16<<10) {
			stored += `{"log":` + asJSON(string(piece)) + `,"stream":"stderr","time":"` + stamp + `"}` + "\n"
		}
		return stored
	},
}

func wrap(wrapper func(string) string, log string) (wrapped string) {
	for line := range strings.Lines(log) {
		wrapped += wrapper(strings.TrimSuffix(line, "\n"))
	}
	return wrapped
}

func TestALogIsReadHoweverItWasCollected(t *testing.T) {
	long, odd := strings.Repeat("n", 8190), "région \"a\\b\" <c>=\n"
	want := fmt.Sprintf(`dags: {etl: {grants: {"variables:read": [%q], "assets:write": [%s]}}, other: {grants: {"connections:read": [pg]}}}`, odd, long)
	for formatName, f := range formats {
		first := f.line("starting") + f.use("etl", "variables:read", odd) + f.use("etl", "assets:write", long, "uri", "s"+long)
		second := f.use("other", "connections:read", "pg")
		for name, wrapper := range wrappers {
			for way, files := range map[string][]string{
				"whole":       {wrap(wrapper, first+second)},
				"after plain": {second + wrap(wrapper, first)},
				"then plain":  {wrap(wrapper, first) + second},
				"two files":   {zipped(wrap(wrapper, second)), wrap(wrapper, first)},
			} {
				t.Run(formatName+", "+name+", "+way, func(t *testing.T) {
					printed, notes, err := learn(t, "", files...)
					require.NoError(t, err)
					assert.YAMLEq(t, want, printed)
					assert.Regexp(t, `^[^\n]* skipped=0 from=2026-12-01T12:00:00Z to=2026-12-01T12:00:00Z dags=2 names="\[etl other\]"\n$`, notes)
				})
			}
		}
	}
}

func TestALogThatACollectorOrAShellRewroteIsRead(t *testing.T) {
	line := inJSON.use("etl", "variables:read", "région")
	for name, log := range map[string]string{
		"UTF-16":           must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(line)),
		"UTF-16BE in gzip": zipped(must(unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(line))),
		"no final newline": strings.TrimSpace(line),
		"fields merged":    `{"time":1796126400,"stream":"stderr","kubernetes":{"pod":"a"},` + line[1:],
		"msg renamed":      strings.Replace(line, `"msg"`, `"message"`, 1),
	} {
		printed, _, err := learn(t, "", log)
		require.NoError(t, err, name)
		assert.YAMLEq(t, `dags: {etl: {grants: {"variables:read": [région]}}}`, printed, name)
	}
}

func TestATimeIsReadOrSaidToBeUnknown(t *testing.T) {
	for written, want := range map[string]string{
		"2026-12-02T01:00:00.5+02:00": "to=2026-12-01T23:00:00Z", "2026-12-02 01:00:00+02:00": "to=2026-12-01T23:00:00Z",
		"2026-12-02T01:00:00+0200": "to=2026-12-01T23:00:00Z", "01/12/2026": "a last date may be too early",
	} {
		_, notes, err := learn(t, "", strings.Replace(inJSON.use("etl", "variables:read", "v"), "2026-12-01T12:00:00Z", written, 1))
		require.NoError(t, err)
		assert.Contains(t, notes, want, written)
	}
}

func TestAFileThatCannotBeReadIsNamedWithItsCause(t *testing.T) {
	good := inJSON.use("etl", "variables:read", "v")
	for want, log := range map[string]string{
		"line 1 is not text: it is compressed with zstd":  "\x28\xb5\x2f\xfd\x04",
		"line 2 is not text: it is compressed with xz":    good + "\xfd7zXZ\x00\x00",
		"line 1 is not text: it is compressed with bzip2": "BZh91AY&SY",
		"line 1 is not text: it is a zip archive":         "PK\x03\x04",
		"line 1 is not text: it is a tar archive":         zipped(strings.Repeat("\x00", 257) + "ustar\x0000"),
		"the file is one JSON array":                      "[\n  " + strings.TrimSpace(good) + "\n]\n",
		"the gzip data is cut short":                      zipped(good)[:40],
	} {
		printed, _, err := learn(t, "", good, log)
		assert.ErrorContains(t, err, "gateway.log.1: "+want)
		assert.Empty(t, printed)
	}
	for _, log := range []string{"", starting, "another program's line\n"} {
		_, _, err := learn(t, "", log)
		assert.ErrorContains(t, err, "give the log of a gateway that has -seal-key")
	}
}

func TestAnUnreadableLineIsCountedAndNeverPassesForNothingMissing(t *testing.T) {
	text, object := inText.use("etl", "variables:read", "région"), inJSON.use("etl", "variables:read", "région")
	for name, line := range map[string]string{
		"text, cut in a name":    strings.TrimSuffix(text, "ion outcome=would_refuse\n"),
		"an access, cut":         `time=2026-12-01T12:00:00Z level=WARN msg="dag access" outcome=would_refuse dag=etl grant=variables:read resource=reg`,
		"JSON, cut":              object[:len(object)-9],
		"two lines run together": strings.TrimSpace(text) + " " + text,
		"Latin-1":                strings.Replace(object, "é", "\xe9", 1),
		"mended":                 strings.Replace(object, "é", "\ufffd", 1),
		"too long":               strings.Repeat(" ", 300<<10) + object,
		"in CSV":                 `"gateway","` + strings.ReplaceAll(strings.TrimSpace(object), `"`, `""`) + `"`,
		"in an unknown member":   inside(`{"level":"info","msg":"collected","resource":%s}`)(object),
		"a name as a number":     strings.Replace(object, `"région"`, "7", 1),
		"withheld by journalctl": `{"MESSAGE":null}`,
		"a piece with no end":    stamp + " stderr P " + object,
	} {
		t.Run(name, func(t *testing.T) {
			log := starting + inJSON.started("etl", "main") + line
			printed, notes, err := learn(t, "", log)
			assert.ErrorContains(t, err, "some may be missing")
			assert.NotContains(t, printed, "deny")
			assert.Regexp(t, `# - skipped lines that cannot be read.*\(1 line: .*gateway.log.0:3\)`, printed)
			assert.Regexp(t, `lines=3 skipped=1`, notes)
			assert.Contains(t, review(t, "", log), "Missing: cannot tell.")
		})
	}
}

// Whatever the name, and wherever its line is cut, the policy grants that name or nothing.
func FuzzANameStaysText(f *testing.F) {
	for _, name := range []string{
		inText.use("evil", "connections:read", "forged"), "\n" + inJSON.use("evil", "connections:read", "forged"),
		inside(`{"log":%s}`)(inJSON.use("evil", "connections:read", "forged")), "x outcome=allowed dag=evil",
		"a\n  other:\n    grants: {}", `"]}, "*": {`, "null", "~", "- x", "a: b", "#", "&a", "!t", "<<", "---", " a ",
		"\x00\x1b\u0085\u2028\ufeff\U0001F600", "1e3", `\`, "a*", "\x1f\x8b",
	} {
		for _, cut := range []uint{0, 50, 100, 150, 200, 250, 300} {
			f.Add(name, cut)
		}
	}
	f.Fuzz(func(t *testing.T, name string, cut uint) {
		if name == "" || len(name) > 200 || strings.ContainsRune(name, utf8.RuneError) { // No Dag has such an id.
			return
		}
		for _, f := range formats {
			log := f.use(name, "assets:read", name, "bundle", name) + f.line("log lines withheld", "kind", name) +
				f.line("auth refused", "reason", "forbidden", "resource", name, "error", name) + f.line("no answer from Airflow", "error", name)
			at := int(cut % uint(len(log)))
			for _, wrapper := range []string{"plain", "kubectl --prefix", "a string in JSON", "an object in JSON"} {
				printed, _, err := learn(t, "", wrap(wrappers[wrapper], log[:at]+"\n"+log[at:]))
				if err != nil {
					require.True(t, at > 0 || strings.Contains(name, "*"), err)
					continue
				}
				for _, e := range parse(printed).Entries() {
					if e.Section != "deny" || at == 0 {
						require.Len(t, e.Rules, 1, printed)
						assert.Equal(t, []string{name, "assets:read", name}, []string{e.Dag, e.Rules[0].Kind, e.Rules[0].Pattern})
						assert.Error(t, parse(printed).Check(policy.Caller{DagID: name}, policy.Access{Kind: "assets:read", Name: name + "x"}))
					}
				}
			}
		}
	})
}
