# Print an optspec for argparse to handle cmd's options that are independent of any subcommand.
function __fish_trustgate_global_optspecs
    string join \n c/config= keystone= listen= mode= h/help V/version
end

function __fish_trustgate_needs_command
    # Figure out if the current invocation already has a command.
    set -l cmd (commandline -opc)
    set -e cmd[1]
    argparse -s (__fish_trustgate_global_optspecs) -- $cmd 2>/dev/null
    or return
    if set -q argv[1]
        # Also print the command, so this can be used to figure out what it is.
        echo $argv[1]
        return 1
    end
    return 0
end

function __fish_trustgate_using_subcommand
    set -l cmd (__fish_trustgate_needs_command)
    test -z "$cmd"
    and return 1
    contains -- $cmd[1] $argv
end

complete -c trustgate -n "__fish_trustgate_needs_command" -s c -s f -l config -d 'The TOML config file' -r -F
complete -c trustgate -n "__fish_trustgate_needs_command" -l keystone -d 'Keystone\'s URL, as in OS_AUTH_URL. May be repeated for several backends (overrides the config file)' -r
complete -c trustgate -n "__fish_trustgate_needs_command" -l listen -d 'The address to listen on, 127.0.0.1:5001 by default (overrides the config file)' -r
complete -c trustgate -n "__fish_trustgate_needs_command" -l mode -d 'The mode of the rule for lists of trusts, enforce by default (overrides the config file)' -r -f -a "enforce\t''
audit\t''"
complete -c trustgate -n "__fish_trustgate_needs_command" -s h -l help -d 'Print help'
complete -c trustgate -n "__fish_trustgate_needs_command" -s V -l version -d 'Print version'
complete -c trustgate -n "__fish_trustgate_needs_command" -f -a "check" -d 'Test the configuration, Keystone and the service account, and exit with status 1 on any error'
complete -c trustgate -n "__fish_trustgate_needs_command" -f -a "report" -d 'Search the audit log'
complete -c trustgate -n "__fish_trustgate_using_subcommand check" -l keystone -d 'Keystone\'s URL, as in OS_AUTH_URL. May be repeated for several backends (overrides the config file)' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand check" -l listen -d 'The address to listen on, 127.0.0.1:5001 by default (overrides the config file)' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand check" -l mode -d 'The mode of the rule for lists of trusts, enforce by default (overrides the config file)' -r -f -a "enforce\t''
audit\t''"
complete -c trustgate -n "__fish_trustgate_using_subcommand check" -l token-file -d 'Test that the service account can validate the token in this file, which must be another user\'s' -r -F
complete -c trustgate -n "__fish_trustgate_using_subcommand check" -s c -s f -l config -d 'The TOML config file' -r -F
complete -c trustgate -n "__fish_trustgate_using_subcommand check" -l endpoints -d 'Also check that each identity endpoint in the catalog leads through a trustgate. Without a service account, this logs in with the OS_* variables'
complete -c trustgate -n "__fish_trustgate_using_subcommand check" -l offline -d 'Only read the config file and the files that it names, without contacting Keystone'
complete -c trustgate -n "__fish_trustgate_using_subcommand check" -s h -l help -d 'Print help'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and not __fish_seen_subcommand_from access events rollout trace" -s c -s f -l config -d 'The TOML config file' -r -F
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and not __fish_seen_subcommand_from access events rollout trace" -s h -l help -d 'Print help'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and not __fish_seen_subcommand_from access events rollout trace" -f -a "access" -d 'Summarize the recorded reads, changes, logins and failed attempts, by caller and owner'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and not __fish_seen_subcommand_from access events rollout trace" -f -a "events" -d 'List each of those events in time order, with its replica, client address and item'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and not __fish_seen_subcommand_from access events rollout trace" -f -a "rollout" -d 'List the requests that work in audit mode and that enforce mode would deny or shorten'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and not __fish_seen_subcommand_from access events rollout trace" -f -a "trace" -d 'Follow an intruder from a compromised account, and print the commands that undo the breach'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l since -d 'Start at this date, time or age, such as 2026-12-20, 14:30+02:00 or 7d (UTC by default)' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l until -d 'End at this time or age, or at the end of this date' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l rule -d 'Only the routes that this rule guards: changes, credentials, logins, single_trust, takeover or trust_list. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l replicas -d 'The number of gateways that should be running. Fewer for over 20 minutes make the answer incomplete' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l format -d 'The output format' -r -f -a "table\t''
json\t''
csv\t''
text\t'One sentence for each event. Only `events` and `trace` have it'
script\t'The steps as a shell script. Only `trace` has it'"
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l caller -d 'Only requests by this user, given as an id or a name, including those made with a trust. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l owner -d 'Only events that may affect this user, given as an id or a name. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l item -d 'Only events that may involve the credential, access key, trust or other thing with this id. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l client -d 'Only requests from this IP address or CIDR. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l outcome -d 'Only rows with this outcome: changed, shown, unknown, refused, nothing, own or login. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l not-client -d 'Only requests that are not from this IP address or CIDR, such as the office\'s. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l action -d 'Only writes with this action, such as create_grant. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l audit-id -d 'Only what the token with this audit id did, with its login and the tokens that were rescoped from it. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -s c -s f -l config -d 'The TOML config file' -r -F
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l strict -d 'Exit with status 3 for any incomplete answer, and not only if events are lost or unreadable'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l names -d 'Look up names in Keystone, with the credentials in the OS_* variables'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -l sensitive -d 'Only events that deserve a review, such as a grant of admin or a changed endpoint'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from access" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l since -d 'Start at this date, time or age, such as 2026-12-20, 14:30+02:00 or 7d (UTC by default)' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l until -d 'End at this time or age, or at the end of this date' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l rule -d 'Only the routes that this rule guards: changes, credentials, logins, single_trust, takeover or trust_list. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l replicas -d 'The number of gateways that should be running. Fewer for over 20 minutes make the answer incomplete' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l format -d 'The output format' -r -f -a "table\t''
json\t''
csv\t''
text\t'One sentence for each event. Only `events` and `trace` have it'
script\t'The steps as a shell script. Only `trace` has it'"
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l caller -d 'Only requests by this user, given as an id or a name, including those made with a trust. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l owner -d 'Only events that may affect this user, given as an id or a name. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l item -d 'Only events that may involve the credential, access key, trust or other thing with this id. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l client -d 'Only requests from this IP address or CIDR. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l outcome -d 'Only rows with this outcome: changed, shown, unknown, refused, nothing, own or login. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l not-client -d 'Only requests that are not from this IP address or CIDR, such as the office\'s. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l action -d 'Only writes with this action, such as create_grant. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l audit-id -d 'Only what the token with this audit id did, with its login and the tokens that were rescoped from it. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -s c -s f -l config -d 'The TOML config file' -r -F
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l strict -d 'Exit with status 3 for any incomplete answer, and not only if events are lost or unreadable'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l names -d 'Look up names in Keystone, with the credentials in the OS_* variables'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -l sensitive -d 'Only events that deserve a review, such as a grant of admin or a changed endpoint'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from events" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from rollout" -l since -d 'Start at this date, time or age, such as 2026-12-20, 14:30+02:00 or 7d (UTC by default)' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from rollout" -l until -d 'End at this time or age, or at the end of this date' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from rollout" -l rule -d 'Only the routes that this rule guards: changes, credentials, logins, single_trust, takeover or trust_list. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from rollout" -l replicas -d 'The number of gateways that should be running. Fewer for over 20 minutes make the answer incomplete' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from rollout" -l format -d 'The output format' -r -f -a "table\t''
json\t''
csv\t''
text\t'One sentence for each event. Only `events` and `trace` have it'
script\t'The steps as a shell script. Only `trace` has it'"
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from rollout" -s c -s f -l config -d 'The TOML config file' -r -F
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from rollout" -l strict -d 'Exit with status 3 for any incomplete answer, and not only if events are lost or unreadable'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from rollout" -l names -d 'Look up names in Keystone, with the credentials in the OS_* variables'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from rollout" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from trace" -l until -d 'End at this time or age, or at the end of this date' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from trace" -l replicas -d 'The number of gateways that should be running. Fewer for over 20 minutes make the answer incomplete' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from trace" -l caller -d 'An account that is known to be compromised, given as an id or a name. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from trace" -l not-client -d 'An IP address or CIDR that the intruder does not use, such as the office\'s. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from trace" -l since -d 'Start at this date, time or age, such as 2026-12-20, 14:30+02:00 or 7d (UTC by default)' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from trace" -l rule -d 'Only the routes that this rule guards: changes, credentials, logins, single_trust, takeover or trust_list. May be repeated' -r
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from trace" -l format -d 'The output format: text, script or json' -r -f -a "table\t''
json\t''
csv\t''
text\t'One sentence for each event. Only `events` and `trace` have it'
script\t'The steps as a shell script. Only `trace` has it'"
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from trace" -s c -s f -l config -d 'The TOML config file' -r -F
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from trace" -l strict -d 'Exit with status 3 for any incomplete answer, and not only if events are lost or unreadable'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from trace" -l names -d 'Look up names in Keystone, with the credentials in the OS_* variables'
complete -c trustgate -n "__fish_trustgate_using_subcommand report; and __fish_seen_subcommand_from trace" -s h -l help -d 'Print help'
