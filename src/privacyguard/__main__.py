from privacyguard.cli.main import main

main()
