//go:build unix

package config_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken/config"
)

const commandVar = auth + "JWT_SECRET_CMD="

func TestCommandRunsWithNoShellAndItsOutputIsKeptWhole(t *testing.T) {
	for name, tc := range map[string]struct {
		deployment
		want, warning string
	}{
		"over the file":        {file("[api_auth]\njwt_secret = a", commandVar+"printf "+hidden), hidden, ""},
		"in the file":          {file("[api_auth]\njwt_secret_cmd = printf %%s a"), "a", ""},
		"final newline":        {env(commandVar + "echo " + hidden), hidden + "\n", "newline"},
		"nothing is expanded":  {env(commandVar + "printf %s, ~ $HOME * ; #"), "~,$HOME,*,;,#,", ""},
		"quoting":              {env(commandVar + `printf %s, a\ b '' "c\"\\\d"'\e'` + "\tf"), `a b,,c"\\d\e,f,`, ""},
		"the given variables":  {env(commandVar+`sh -c 'printf %s "$GIVEN"'`, "GIVEN="+hidden), hidden, ""},
		"bytes that are lost":  {env(commandVar + `printf 'a\377b'`), "ab", "not UTF-8"},
		"standard error aside": {env(commandVar + `sh -c 'echo noise >&2; printf a'`), "a", ""},
	} {
		t.Run(name, func(t *testing.T) {
			s := tc.load(t)
			assertSecret(t, tc.want, s)
			assertWarning(t, tc.warning, s)
		})
	}
}

func TestCommandIsFoundOnTheGivenPathButNotARelativeOne(t *testing.T) {
	program := write(t, "print-secret", []byte("#!/bin/sh\nprintf found"))
	require.NoError(t, os.Chmod(program, 0o700))
	dir := filepath.Dir(program)
	assertSecret(t, "found", env(commandVar+"print-secret", "PATH=/nowhere:"+dir).load(t))

	t.Chdir(filepath.Dir(dir))
	assert.Contains(t, refusal(t, env(commandVar+"print-secret", "PATH="+filepath.Base(dir)).options(t)), "not found")
}

func TestEmptyOutputInTheFileFallsToTheBackend(t *testing.T) {
	opts := file("[api_auth]\njwt_secret_cmd = true\njwt_secret_secret = name").options(t)
	opts.Secret = func(context.Context, string) (string, error) { return hidden, nil }
	assertSecret(t, hidden, load(t, opts))
}

func TestFailedCommandRevealsNeitherItsWordsNorItsOutput(t *testing.T) {
	notAProgram := write(t, hidden, []byte("text"))
	require.NoError(t, os.Chmod(notAProgram, 0o700))
	for command, want := range map[string]string{
		`sh -c 'echo $0; echo $0 >&2; exit 3' ` + hidden: "exit status 3",
		hidden:                 "not found",
		notAProgram:            "exec format error",
		"echo '" + hidden:      "unclosed quote",
		"echo " + hidden + `\`: "ends in a backslash",
		" ":                    "the command is empty",
		"true":                 "gave an empty secret",
		"yes " + hidden:        "more than the limit of 65536 bytes",
	} {
		message := refusal(t, file(withSecret, commandVar+command).options(t))
		assert.Contains(t, message, "[api_auth] jwt_secret_cmd (AIRFLOW__API_AUTH__JWT_SECRET_CMD): ")
		assert.Contains(t, message, want)
	}
}

func TestCommandThatHangsEndsWithTheContext(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	_, err := config.Load(ctx, env(commandVar+"tail -f /dev/null").options(t))
	assert.ErrorIs(t, err, context.DeadlineExceeded)
}

func TestCatNeedsNoProgram(t *testing.T) {
	const noPrograms = "PATH=/nowhere"
	content := "\ufeff" + hidden + "\r\n" // Unlike a key file, it is not decoded.
	path := write(t, "a secret", []byte(content))
	assertSecret(t, content, env(commandVar+"cat '"+path+"'").load(t))
	for _, program := range []string{"cat", "/nowhere/bin/cat"} {
		assertSecret(t, content, env(commandVar+program+" '"+path+"'", noPrograms).load(t))
	}

	for command, want := range map[string]string{
		"cat /" + hidden:     "no such file",
		"cat " + t.TempDir(): "not a regular file",
		"cat " + write(t, hidden, make([]byte, 65537)): "larger than the limit",
		"cat " + write(t, hidden, nil):                 "gave an empty secret",
		"cat -n":                                       `write "cat FILE"`,
		"sh -c 'cat /" + hidden + "'":                  `write "cat FILE"`,
	} {
		assert.Contains(t, refusal(t, env(commandVar+command, noPrograms).options(t)), want)
	}
}
