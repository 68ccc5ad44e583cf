//! httpd's directives that are not honoured. None that could restrict access or change routing is skipped.

/// A reason, and the directives that are skipped for it.
pub(in crate::config) const SKIPPED: &[(&str, &str)] = &[
    ("quickhit has no modules. Only <IfModule> heeds LoadModule", "LoadModule LoadFile"),
    (
        "quickhit runs one thread on each core, and --workers is its only tuning",
        "StartServers MinSpareServers MaxSpareServers MinSpareThreads MaxSpareThreads ServerLimit ThreadLimit \
         ThreadsPerChild ThreadStackSize MaxClients MaxRequestWorkers MaxRequestsPerChild MaxConnectionsPerChild \
         MaxMemFree AsyncRequestWorkerFactor ListenBacklog ListenCoresBucketsRatio SendBufferSize ReceiveBufferSize \
         AcceptFilter AcceptMutex Mutex LockFile ScoreBoardFile CoreDumpDirectory DefaultRuntimeDir EnableMMAP \
         EnableSendfile ProxyIOBufferSize ProxyReceiveBufferSize",
    ),
    ("quickhit's own pages name no server and no person", "ServerAdmin ServerTokens ServerSignature"),
    (
        "only ciphers with forward secrecy and authentication are used, and nothing is compressed or renegotiated",
        "SSLCipherSuite SSLHonorCipherOrder SSLCompression SSLInsecureRenegotiation SSLOpenSSLConfCmd \
         SSLProxyCipherSuite SSLProxyProtocol",
    ),
    ("quickhit needs no such help", "SSLRandomSeed SSLPassPhraseDialog SSLCryptoDevice SSLProxyEngine"),
    ("no client has a certificate", "SSLVerifyDepth SSLCACertificateFile SSLCACertificatePath"),
    (
        "SSLProxyVerify and SSLProxyCheckPeerName decide how an origin is verified",
        "SSLProxyCheckPeerCN SSLProxyCheckPeerExpire SSLProxyVerifyDepth",
    ),
    ("only signed responses are stapled", "SSLStaplingFakeTryLater"),
    (
        "HTTP/2 has fixed limits, and pushes nothing",
        "H2Push H2PushPriority H2Direct H2Upgrade H2EarlyHints H2MaxSessionStreams H2WindowSize",
    ),
    ("the credential cache is always ready", "AuthnCacheEnable"),
    (
        "only the level of compression can be set",
        "DeflateBufferSize DeflateMemLevel DeflateWindowSize DeflateFilterNote BrotliCompressionWindow \
         BrotliCompressionMaxInputBlock BrotliFilterNote",
    ),
    ("logs are always buffered", "BufferedLogs"),
    (
        "it sets up programs, and quickhit runs none",
        "php_value php_flag php_admin_value php_admin_flag PHPIniDir suPHP_ConfigPath ScriptSock ScriptLog \
         ScriptLogLength ScriptLogBuffer CGIScriptTimeout CGIDScriptTimeout CGIPassAuth CGIVar Suexec \
         SuexecUserGroup RLimitCPU RLimitMEM RLimitNPROC ProxyFCGIBackendType ProxyFCGISetEnvIf",
    ),
    (
        "it only tunes a module that quickhit lacks",
        "DavLockDB DavLockDBType DavGenericLockDB DavMinTimeout ProxyFtpDirCharset ProxyFtpEscapeWildcards \
         ProxyFtpListOnWildcard ProxyHTMLLinks ProxyHTMLEvents ProxyHTMLBufSize xml2EncDefault xml2EncAlias \
         LDAPSharedCacheSize LDAPCacheEntries LDAPCacheTTL LDAPOpCacheEntries LDAPOpCacheTTL AddModuleInfo \
         CheckCaseOnly CheckBasenameMatch CookieName CookieExpires CookieDomain CookieStyle BufferSize",
    ),
    ("a failed login is final, and there are no groups", "AuthBasicAuthoritative AuthGroupFile"),
    (
        "quickhit sizes its own buffers, threads and waits",
        "ReadBufferSize FlushMaxThreshold FlushMaxPipelined ListenTCPDeferAccept WatchdogInterval BalancerGrowth \
         BalancerPersist ProxyHCTPsize H2MinWorkers H2MaxWorkers H2MaxWorkerIdleSeconds H2StreamMaxMemSize \
         H2SerializeHeaders H2ModernTLSOnly H2TLSWarmUpSize H2TLSCoolDownSecs H2PushDiarySize H2PushResource \
         H2CopyFiles H2Padding H2OutputBuffering SSLRenegBufferSize MaxRanges MaxRangeOverlaps MaxRangeReversals",
    ),
    (
        "quickhit keeps no such log or figure",
        "RewriteLog RewriteLogLevel SSLLog SSLLogLevel FilterTrace DumpIOInput DumpIOOutput LogIOTrackTTFB \
         SeeRequestTail IdentityCheck IdentityCheckTimeout",
    ),
    ("httpd 2.4 has dropped it too", "RewriteLock SSLMutex"),
    ("macros cause no such warnings", "MacroIgnoreEmptyArgs MacroIgnoreBadNesting"),
    ("HTTP/2 is chosen whenever both sides offer it", "ProtocolsHonorOrder"),
    ("a file's type comes from its name alone", "MIMEMagicFile"),
    ("no digest of a body is made", "ContentDigest"),
    (
        "request bodies are never inflated",
        "DeflateInflateLimitRequestBody DeflateInflateRatioLimit DeflateInflateRatioBurst RemoveInputFilter",
    ),
    ("each coding has an ETag of its own", "DeflateAlterETag BrotliAlterETag"),
    ("/~user leads to no home directory. An AliasMatch can do that", "UserDir"),
    ("a response with a malformed head always gets 502", "ProxyBadHeader"),
    ("a path that goes on after a local file's name gets 404", "AcceptPathInfo"),
    ("a misspelt URL gets 404", "CheckSpelling"),
    ("no cookie is set to track visitors", "CookieTracking"),
    ("only AddLanguage gives a file a language", "DefaultLanguage"),
    ("a page with includes has no validators", "SSILastModified SSIETag"),
    ("only CustomLog and ErrorLog are written", "GlobalLog ForensicLog LogMessage"),
    (
        "these filters do not run. AddOutputFilterByType covers most uses",
        "FilterDeclare FilterProvider FilterChain FilterProtocol",
    ),
    (
        "links in pages stay as they are. Substitute can rewrite them",
        "ProxyHTMLEnable ProxyHTMLURLMap ProxyHTMLExtended ProxyHTMLInterp ProxyHTMLMeta ProxyHTMLDocType \
         ProxyHTMLFixups ProxyHTMLCharsetOut ProxyHTMLStripComments",
    ),
    ("locks are in memory", "CacheLockPath"),
    (
        "a fill always runs ahead of its readers",
        "CacheReadSize CacheReadTime CacheSocacheReadSize CacheSocacheReadTime MCacheMaxStreamingBuffer",
    ),
    ("eviction is always S3-FIFO", "MCacheRemovalAlgorithm"),
    ("a negotiated response has Vary, whatever the protocol", "CacheNegotiatedDocs"),
    (
        "listings have one plain design",
        "IndexOrderDefault IndexStyleSheet IndexHeadInsert AddIcon AddIconByType \
         AddIconByEncoding AddAlt AddDescription DefaultIcon HeaderName ReadmeName",
    ),
    ("the status page always shows the same figures", "ExtendedStatus ProxyStatus"),
    (
        "the error log has one format, and clients' names are never looked up",
        "ErrorLogFormat HostnameLookups",
    ),
    ("--header-timeout and Timeout bound how long a request may take to arrive", "RequestReadTimeout"),
    ("httpd 2.4 ignores it too", "NameVirtualHost DefaultType"),
];

/// Visitors or operators would miss these, unless they are off.
const MISSED: &str = "AcceptPathInfo UserDir CheckSpelling CookieTracking DefaultLanguage SSILastModified SSIETag GlobalLog \
    ForensicLog LogMessage FilterChain FilterProvider ProxyHTMLEnable ProxyHTMLURLMap";

/// Directives that are errors, except with a value that asks for what quickhit does anyway.
const USUAL_VALUES: &[(&str, &str)] = &[
    (
        "off",
        "SSLFIPS SSLStrictSNIVHostCheck SSLOCSPEnable XBitHack Dav AuthMerging AuthBasicFake Session MetaFiles \
         StrictHostCheck MergeTrailers UseCanonicalPhysicalPort QualifyRedirectURL RedirectRelative \
         AliasPreservePath DirectoryIndexRedirect DirectoryCheckHandler ModMimeUsePathInfo SSILegacyExprParser \
         ProxyExpressEnable H2WebSockets H2ProxyRequests SecRuleEngine SecFilterEngine SecFilterScanPOST \
         ModPagespeed PassengerEnabled XSendFile",
    ),
    ("on", "MergeSlashes ProxyPassInherit BalancerInherit Proxy100Continue"),
    ("none", "AllowOverrideList SSLCARevocationCheck VirtualDocumentRoot"),
    ("strict", "HttpProtocolOptions"),
    ("reset", "AllowMethods"),
];

fn is_among(names: &str, name: &str) -> bool {
    names.split_whitespace().any(|known| known.eq_ignore_ascii_case(name))
}

/// Whether the site is the same without this skipped line.
pub(in crate::config) fn is_harmless(name: &str, words: &[String]) -> bool {
    !is_among(MISSED, name)
        || words.first().is_some_and(|word| is_among("off default disabled disable", word))
}

pub(in crate::config) fn has_usual_value(name: &str, words: &[String]) -> bool {
    let [word] = words else { return false };
    USUAL_VALUES.iter().any(|(value, names)| word.eq_ignore_ascii_case(value) && is_among(names, name))
}

/// Advice for directives that are errors, where there is any to give.
pub(in crate::config) const UNSUPPORTED: &[(&str, &str)] = &[
    ("SSLProxyCACertificateFile takes the same certificates in one file", "SSLProxyCACertificatePath"),
    (
        "client certificates are neither asked for nor sent",
        "SSLRequire SSLUserName SSLCARevocationCheck SSLCARevocationFile SSLCARevocationPath \
         SSLProxyMachineCertificateFile SSLProxyMachineCertificatePath",
    ),
    ("without it, a client that names no known host gets the port's first", "SSLStrictSNIVHostCheck"),
    ("quickhit has no FIPS mode", "SSLFIPS"),
    ("httpd has no such directive either; MMapFile is meant", "MMapStatic"),
    (
        "httpd dropped it before 2.2. --disk-size, --memory and CacheDisable do that work",
        "CacheSize CacheGcInterval CacheGcDaily CacheGcUnused CacheGcClean CacheGcMemUsage CacheForceCompletion \
         CacheExpiryCheck CacheTimeMargin NoCache",
    ),
];
