<?php
require getenv('SITE_FOLDER') . '/LocalSettings.php';

// What the cache asks of LocalSettings.php.
$wgUseCdn = true;
$wgCdnServers = [getenv('SITE_CACHE')];
$wgInternalServer = 'http://site.test';
// An entry with a port does not make MediaWiki believe X-Forwarded-For.
$wgCdnServersNoPurge = ['127.0.0.1'];

$wgArticlePath = '/wiki/$1';
$wgEnableUploads = true;
$wgUploadDirectory = getenv('SITE_FOLDER') . '/root/images';
$wgCacheDirectory = getenv('SITE_FOLDER') . '/cache';
$wgUseImageMagick = false;
$wgEnableEmail = false;
$wgPingback = false;
// Jobs purge pages at times of their own, which would upset the counts.
$wgJobRunRate = 0;
