package config

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

const commandTimeout = 30 * time.Second

// run returns the output of a _cmd setting, which runs with no shell. Its words
// and both its outputs may hold the secret, so errors repeat none of them.
func (l *loader) run(ctx context.Context, command string) (string, error) {
	words, err := splitWords(command)
	if err != nil {
		return "", err
	}
	program, err := l.env.lookPath(words[0])
	if err != nil && isCat(words) {
		return cat(words[1])
	}
	if err != nil {
		return "", errors.New("the command's program is not found, or is not executable; give its full path, " +
			`or keep the secret in a file and write "cat FILE", which works even where there is no cat`)
	}

	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	output := boundedOutput{stop: cancel}
	cmd := exec.CommandContext(ctx, program, words[1:]...) //nolint:gosec // Running the operator's command is the job.
	cmd.Env, cmd.Stdout = l.opts.Environ, &output
	cmd.WaitDelay = time.Second // A child of the command may hold its output open.

	err = cmd.Run()
	if start := new(fs.PathError); errors.As(err, &start) {
		err = start.Err
	}
	switch {
	case output.overflowed:
		return "", fmt.Errorf("the command printed more than the limit of %d bytes", maxValueSize)
	case err != nil && ctx.Err() != nil:
		return "", fmt.Errorf("the command was stopped (it may take up to %s): %w", commandTimeout, ctx.Err())
	case err != nil:
		return "", fmt.Errorf("the command failed (%w); run it by hand to see why", err)
	}
	return output.text.String(), nil
}

type boundedOutput struct {
	text       strings.Builder
	overflowed bool
	stop       func()
}

func (b *boundedOutput) Write(p []byte) (int, error) {
	if b.text.Len()+len(p) > maxValueSize {
		b.overflowed = true
		b.stop()
		return 0, errTooLong
	}
	return b.text.Write(p)
}

// lookPath is exec.LookPath under env's PATH, if it has one.
func (env environment) lookPath(program string) (string, error) {
	path, ok := env["PATH"]
	if !ok || program != filepath.Base(program) {
		return exec.LookPath(program)
	}
	for _, dir := range filepath.SplitList(path) {
		if found, err := exec.LookPath(filepath.Join(dir, program)); err == nil && filepath.IsAbs(dir) {
			return found, nil
		}
	}
	return "", exec.ErrNotFound
}

// splitWords splits a command into one word or more, as Python's shlex.split does.
func splitWords(command string) ([]string, error) {
	var (
		words           []string
		word            []byte
		quote           byte // the one that is open
		inWord, escaped bool
	)
	for _, c := range []byte(command) {
		switch {
		case escaped:
			if quote == '"' && c != '"' && c != '\\' {
				word = append(word, '\\')
			}
			word, escaped = append(word, c), false
		case c == '\\' && quote != '\'':
			escaped, inWord = true, true
		case quote != 0 && c == quote:
			quote = 0
		case quote == 0 && (c == '"' || c == '\''):
			quote, inWord = c, true
		case quote == 0 && strings.IndexByte(" \t\r\n", c) >= 0:
			if inWord {
				words = append(words, string(word))
			}
			word, inWord = nil, false
		default:
			word, inWord = append(word, c), true
		}
	}

	switch {
	case quote != 0 || escaped:
		return nil, errors.New("the command has an unclosed quote, or ends in a backslash")
	case inWord:
		words = append(words, string(word))
	case len(words) == 0:
		return nil, errors.New("the command is empty; remove the setting, or give one")
	}
	return words, nil
}
