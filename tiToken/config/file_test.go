package config_test

import (
	"encoding/binary"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/config"
)

func TestFileIsFoundWhereAirflowLooks(t *testing.T) {
	holding := func(path, secret string) string { return write(t, path, []byte("[api_auth]\njwt_secret = "+secret)) }
	home := "HOME=" + filepath.Dir(filepath.Dir(holding("airflow/airflow.cfg", "user")))
	airflowHome := "AIRFLOW_HOME=" + filepath.Dir(holding("airflow.cfg", "home"))
	named := []string{"AIRFLOW_CONFIG=$DIR/my.cfg", "DIR=" + filepath.Dir(holding("my.cfg", "config"))}

	for want, opts := range map[string]config.Options{
		"user":   {Environ: []string{home}},
		"home":   {Environ: []string{home, airflowHome}},
		"config": {Environ: append([]string{home, airflowHome}, named...)},
		"option": {Environ: named, File: holding("other.cfg", "option")},
	} {
		assertSecret(t, want, load(t, opts))
	}
}

func TestOnlyANilEnvironReadsTheProcess(t *testing.T) {
	t.Setenv(auth+"JWT_SECRET", "process")
	path := write(t, "airflow.cfg", []byte(withSecret))
	assertSecret(t, "process", load(t, config.Options{File: path}))
	assertSecret(t, hidden, load(t, config.Options{File: path, Environ: []string{}}))
}

func TestOnlyADefaultFileMayBeMissing(t *testing.T) {
	dir := t.TempDir()
	missing := filepath.Join(dir, "airflow.cfg")
	for _, home := range []string{dir, write(t, "a file", nil)} {
		s := load(t, config.Options{Environ: []string{"AIRFLOW_HOME=" + home, secretVar + hidden}})
		assert.Equal(t, config.Value{Name: "file", Source: "default", Text: filepath.Join(home, "airflow.cfg") + " (not found)"}, s.Values[0])
	}

	for _, opts := range []config.Options{
		{File: missing, Environ: []string{secretVar + hidden}},
		{Environ: []string{"AIRFLOW_CONFIG=" + missing}, RandomSecret: true},
	} {
		message := refusal(t, opts)
		assert.Contains(t, message, missing)
		assert.Contains(t, message, "check the path")
	}

	unreadable := filepath.Dir(filepath.Dir(write(t, "airflow.cfg/a folder", nil)))
	assert.Contains(t, refusal(t, config.Options{Environ: []string{"AIRFLOW_HOME=" + unreadable, secretVar + hidden}}), "the settings file")
}

func TestFileIsReadHoweverItWasSaved(t *testing.T) {
	const clean = "[api_auth]\njwt_secret = sécret🔑\njwt_leeway = 7\n"
	inUTF16 := func(order binary.AppendByteOrder, text string) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			data = order.AppendUint16(data, unit)
		}
		return string(data)
	}
	for name, text := range map[string]string{
		"byte-order mark":        "\ufeff" + clean,
		"CRLF":                   strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":                     strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16 from Notepad":    inUTF16(binary.LittleEndian, "\ufeff"+strings.ReplaceAll(clean, "\n", "\r\n")),
		"UTF-16 big-endian":      inUTF16(binary.BigEndian, "\ufeff"+clean),
		"UTF-16 with no mark":    inUTF16(binary.LittleEndian, clean),
		"blank lines":            "\n \n" + strings.ReplaceAll(clean, "\n", "\n\t\n\n"),
		"spaces at line ends":    strings.ReplaceAll(clean, "\n", " \t\n"),
		"no final newline":       strings.TrimSpace(clean),
		"all indented":           "  " + strings.ReplaceAll(clean, "\n", "\n  "),
		"colons":                 strings.ReplaceAll(clean, " =", ":"),
		"comment after section":  strings.Replace(clean, "]", "] ; tokens", 1),
		"Latin-1 in a comment":   "# r\xe9glages\n" + clean,
		"bad % in other setting": clean + "[logging]\nformat = 100%\n",
		"from DEFAULT":           "[DEFAULT]\njwt_leeway = 7\n[api_auth]\n[DEFAULT]\njwt_secret = sécret🔑",
	} {
		t.Run(name, func(t *testing.T) {
			s := file(text).load(t)
			assertSecret(t, "sécret🔑", s)
			assert.Equal(t, "7s", s.REST.Leeway.String())
			assert.Empty(t, s.Warnings)
		})
	}
}

func TestBrokenFileGivesTheLineButNotItsText(t *testing.T) {
	for text, want := range map[string]string{
		"jwt_secret = " + hidden:                         "airflow.cfg:1: this line is above the first section",
		"[api_auth]\njwt_secret =\n" + hidden:            "airflow.cfg:3: this line is neither",
		withSecret + "= " + hidden:                       "airflow.cfg:3: this line is neither",
		withSecret + "[]":                                "airflow.cfg:3: this line is neither",
		withSecret + hidden + "==\n" + hidden + "==":     "airflow.cfg:4: this setting is also on line 3",
		withSecret + "[api_auth]":                        "airflow.cfg:3: this section appears twice",
		"[api_auth]\njwt_kid = a\n jwt_secret=" + hidden: "airflow.cfg:2): takes in a jwt_secret line",
		"[api_auth]\njwt_kid = a jwt_secret=" + hidden:   "airflow.cfg:2): takes in a jwt_secret line",
		"\xff\xfe\x00\x00":                               "save it as UTF-8",
	} {
		assert.Contains(t, refusal(t, file(text).options(t)), want)
	}
}

func TestInputPastTheLimitsIsRefused(t *testing.T) {
	bomb := func(leaf string) string {
		text := "[api_auth]\njwt_secret = %(k8)s\nk0 = " + leaf + "\n"
		for i := range 8 {
			text += fmt.Sprintf("k%d = %s\n", i+1, strings.Repeat(fmt.Sprintf("%%(k%d)s", i), 100))
		}
		return text
	}
	const tooLong = "more than the limit of 65536 bytes"
	for name, tc := range map[string]struct {
		deployment
		want string
	}{
		"file":                     {file(withSecret + strings.Repeat("#", 4<<20)), "larger than the limit of 4194304 bytes"},
		"value":                    {env(secretVar + strings.Repeat("a", 64<<10+1)), tooLong},
		"%(name)s that multiplies": {file(bomb("a")), tooLong},
		"the same, of nothing":     {file(bomb("")), tooLong},
		"the same, of blank lines": {file(bomb(strings.Repeat("\n", 1<<20))), tooLong},
		"$NAME that multiplies":    {env(secretVar+"$A", "A="+strings.Repeat("$A", 1000)), tooLong},
	} {
		t.Run(name, func(t *testing.T) { assert.Contains(t, refusal(t, tc.options(t)), tc.want) })
	}
}

func TestOneFileCannotFloodTheLog(t *testing.T) {
	assert.Len(t, strings.Split(refusal(t, file(strings.Repeat("junk\n", 1000)).options(t)), "\n"), 10)

	var strays strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&strays, "[s%d]\njwt_leeway = 1\n", i)
	}
	assert.Len(t, file(withSecret+strays.String()).load(t).Warnings, 20)

	opts := file(strays.String() + "jwt_secret = " + testkit.Secret).options(t)
	opts.RandomSecret = true
	assert.Contains(t, refusal(t, opts), "[s999] jwt_secret", "a misplaced key is seen past the limit")
}
