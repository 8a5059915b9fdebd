version: "2"
run:
  build-tags: [interop, databases, browser, soak, consumer, load, release, systemd]
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - gocritic
    - gosec
    - intrange
    - misspell
    - modernize
    - nilerr
    - noctx
    - nolintlint
    - revive
    - rowserrcheck
    - sqlclosecheck
    - testifylint
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    nolintlint:
      require-explanation: true
      require-specific: true
    staticcheck:
      checks: [all, -ST1003] # The package is spelt tiToken.
    testifylint:
      disable: [require-error] # A table goes on to its next row after a wrong error.
  exclusions:
    presets: [std-error-handling]
    rules:
      # Tests hold made-up secrets, run programs, and talk only to their own servers.
      - path: _test\.go
        linters: [gosec, noctx]
      - path: internal/response/writer.go # Its methods are those of net/http.
        text: should have comment
      - text: don't use MixedCaps in package name
        linters: [revive]
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/execauth/execauth]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
